"""The Cell Ontology: its graph, and the terms of labels as people write them."""
