# The probabilistic loss of Dalca et al., with which the paper trained.

dalca: 1.0
