"""The models. Each is a frozen specification, which turns a study into a likelihood for the engine to maximise."""
