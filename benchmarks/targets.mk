# The benchmarks. Run them on an otherwise idle machine; results go to benchmarks/results.

.PHONY: bench bench-full bench-data bench-paper bench-kernels bench-instructions bench-ten-million bench-soak bench-shards
SETS ?= gloss-384
ALL_SETS := gloss-384 questions-384 wikiqa-768 gloss-1536 fashion-784 text-256
PEERS := faiss-sq8 usearch intel-lvq intel-leanvec rabitq-hnsw symphonyqg
EMBEDDINGS ?= benchmarks/data
RUN := $(BIN)/python -m benchmarks

# Embedding the glosses takes ten minutes on two cores, once.
bench-data: .venv/with-bench
	$(call debian,wordnet-base dict-gcide linux-doc dataset-fashion-mnist)
	$(RUN).make_datasets $(SETS) --embeddings '$(EMBEDDINGS)'

# Some minutes, once the data is there.
bench: bench-data
	$(RUN).indexes $(SETS)
	$(RUN).stores langchain llamaindex --short --size 5000

# Some hours.
bench-full: bench-kernels
	$(MAKE) bench-data SETS='$(ALL_SETS)'
	$(RUN).indexes wikiqa-768 --reuse-peers --peers $(PEERS)
	$(RUN).indexes gloss-384 --turnover --reuse-peers --peers symphonyqg
	$(RUN).indexes text-256 --reuse-peers --baseline symphonyqg
	$(RUN).indexes questions-384 gloss-1536 fashion-784 --reuse-peers --peers symphonyqg
	$(RUN).indexes lengths-0.2 lengths-0.5 --reuse-peers
	$(RUN).indexes gloss-384 --reuse-all --peers hnswlib-huge-pages --name huge-pages
	$(RUN).stores langchain llamaindex
	$(RUN).stores langchain llamaindex --short --size 5000
	$(RUN).targets $(ALL_SETS) lengths-0.2 lengths-0.5 --size 120000 --metrics own
	$(RUN).streams text-256 --size 1000000 --streams iid shift --peers
	$(RUN).scale gloss-384 text-256
	$(RUN).workers records 100000
	$(RUN).workers text-256 100000 1000000
	$(RUN).beside_a_writer gloss-384 100000
	$(RUN).beside_a_writer text-256 1000000 --batches 1000
	$(RUN).keyword_scale
	$(RUN).levels
	$(RUN).rivals
	$(RUN).rivals questions-384 --filters --stores lvqstore qdrant-edge zvec
	$(RUN).rivals text-256 --size 1000000 --runs 1 --stores lvqstore zvec
	$(RUN).originals
	$(RUN).parquet
	$(RUN).calls
	$(RUN).side_stores
	$(RUN).contention
	$(RUN).handles
	$(MAKE) docs
	$(RUN).chart

# SETS may also name a .npy or .fvecs file.
bench-paper: bench-kernels
	$(MAKE) bench-data SETS='$(or $(filter $(ALL_SETS),$(SETS)),fashion-784)'
	$(RUN).streams $(SETS)
	$(RUN).ablations $(SETS)

bench-kernels:
	mkdir -p build
	$(CXX) -std=c++20 -O3 -mavx2 -mfma -fopenmp-simd -Inative -o build/kernels benchmarks/kernels.cpp \
		native/port/posix.cpp
	build/kernels

bench-instructions: .venv/with-bench
	$(call debian,llvm-16 g++-aarch64-linux-gnu)
	$(RUN).instructions

# About 45 minutes, and 60 GB of disk. It downloads a gigabyte of Debian's manuals, and installs none.
bench-ten-million: .venv/with-bench
	$(RUN).manuals
	$(RUN).ten_million

# Half an hour.
bench-soak: bench-data
	$(RUN).soak

bench-shards:
	$(MAKE) bench-data SETS=text-256
	$(ISOLATED) $(RUN).shards
