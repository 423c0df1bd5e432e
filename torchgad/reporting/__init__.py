"""TensorBoard, progress and plots, as observers of the driver."""
