import minilm
from langchain_core.embeddings import Embeddings


class HuggingFaceEmbeddings(Embeddings):
    def __init__(self, *, model_name):
        self.model_name = model_name

    def embed_documents(self, texts):
        return list(map(self.embed_query, texts))

    def embed_query(self, text):
        return minilm.embed(self.model_name, text)
