"""The real all-MiniLM-L6-v2, run by ONNX. The packages that the manual names would need PyTorch."""

import functools

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

NAME = "sentence-transformers/all-MiniLM-L6-v2"
_AS_ONNX = "Xenova/all-MiniLM-L6-v2"


@functools.cache
def _model():
    tokenizer = Tokenizer.from_file(hf_hub_download(_AS_ONNX, "tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.enable_truncation(256)
    return tokenizer, onnxruntime.InferenceSession(hf_hub_download(_AS_ONNX, "onnx/model.onnx"))


def embed(name, text):
    assert name == NAME
    tokenizer, session = _model()
    ids = np.array([tokenizer.encode(text).ids])
    feed = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": 0 * ids}
    total = session.run(None, feed)[0][0].sum(axis=0)
    return (total / np.linalg.norm(total)).tolist()
