"""The decompositions. They see operators and a workspace, never a particular backend."""
