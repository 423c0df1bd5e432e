"""One driver; GAD, HMM, SCM and auto as its steps; results; the gradient of the saddle."""
