"""Many solves of one model: re-solves, sensitivity runs and the risk frontier."""
