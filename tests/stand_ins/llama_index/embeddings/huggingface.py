import minilm
from llama_index.core.embeddings import BaseEmbedding


class HuggingFaceEmbedding(BaseEmbedding):
    def _get_text_embedding(self, text):
        return minilm.embed(self.model_name, text)

    def _get_query_embedding(self, query):
        return self._get_text_embedding(query)

    async def _aget_query_embedding(self, query):
        return self._get_text_embedding(query)
