"""From records to poses: `pipeline` puts them in order, and `main_loop` is the algorithm."""
