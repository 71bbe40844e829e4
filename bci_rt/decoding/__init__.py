"""One tick: the pipeline, the decoder, the safety rules and the scores."""
