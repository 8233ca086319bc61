from lvqstore._index import Index
