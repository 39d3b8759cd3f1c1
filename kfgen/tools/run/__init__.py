"""The work of `kfgen run`: estimates and pictures of logs, here or on a cluster."""
