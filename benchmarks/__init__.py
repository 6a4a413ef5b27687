"""Speed, accuracy and memory of sqjax beside its peers: `python -m benchmarks --help`."""
