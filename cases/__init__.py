"""Problems, and independent references for their answers, which the tests and benchmarks share."""
