"""Articles, pronouns, common prepositions and the like, by language. They weigh little in a query.

Questions are full of them and texts are not, and in a small store every word is rare. So BM25 alone
would take some of them for telling. No index depends on these lists.
"""

_WORDS = {
    "english": """a about am an and any are as at be been but by can could did do does for from had
        has have he her him his how i if in into is it its may me must my not of on or our she
        should so such that the their them then there these they this those to was we were what when
        where which who whom whose why will with would you your""",
    "german": """aber als am an auch auf aus bei bin das dass dem den der des die diese dieser
        dieses du durch ein eine einem einen einer eines er es für gibt habe haben hat hatte ich ihr
        ihre im in ist kann mein meine meinem meinen meiner mich mir mit muss nach nicht oder sich
        sie sind über um und uns unser unsere vom von wann war waren warum was welche welchem
        welchen welcher welches wem wen wer werden wie wir wird wo wurde wurden zu zum zur""",
    "dutch": """aan als bij dan dat de deze die dit door een en er had heb hebben heeft het hij hoe
        ik in is je kan maar me met mij mijn moet naar niet of om ons onze op te u uit uw van voor
        waar waarom wanneer waren was wat we welk welke werd wie wij wordt ze zij zijn""",
    "french": """a à au aux avec ce ces cet cette comment dans de des du elle elles en est et il ils
        je la le les leur ma mais me mes mon ne nos notre nous on ont ou où par pas peut pour
        pourquoi quand que quel quelle quelles quels qui quoi sa se ses sont sur un une vos votre
        vous y""",
    "spanish": """a al como cómo con cual cuál cuáles cuando cuándo de del donde dónde el él ella en
        es esta está este fue ha hay la las le lo los me mi mis no nos nuestra nuestro o para pero
        por puede puedo que qué quien quién se si son su sus tu un una y yo""",
    "portuguese": """a à ao aos as com como da das de do dos e é ela ele em essa esse esta está este
        eu foi há mas me meu minha na não nas no nos nossa nosso o onde os ou para pode por posso
        quais qual quando que quem são se seu sua um uma""",
    "italian": """a ai al alla che chi ci come con cosa da dal dalla dei del della delle di dove e è
        era gli ha hanno ho i il in io la le lo ma mi mia mio nel nella non o per perché posso può
        quale quali quando questa questo se si sono su sua sul suo un una uno""",
    "russian": """а был была были было в во вы где для до его ее её если же за и из или их к как
        какая какие каким какое какой когда кто ли меня мне мое моё мои мой моя мы на наш не но о об
        он она они от по почему при с со то у что это этот я""",  # noqa: RUF001
}


def function_words_of(language: str) -> list[str]:
    return _WORDS.get(language, "").split()
