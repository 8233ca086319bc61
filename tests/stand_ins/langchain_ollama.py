"""A chat model that answers with its prompt."""

from langchain_core.language_models import ParrotFakeChatModel


class ChatOllama(ParrotFakeChatModel):
    model: str
