"""Settings, input records, time order and fusion, shared by the node and replay."""
