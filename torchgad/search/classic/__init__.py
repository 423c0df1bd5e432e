"""The methods of the paper: GAD, HMM and SCM."""
