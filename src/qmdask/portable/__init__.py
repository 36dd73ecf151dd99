"""A model as plain arrays, or as an ONNX graph, for programs that do not have qmdask."""
