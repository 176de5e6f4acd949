"""One module for each study. Each has a function `study` from a StudyContext to StudyResult."""
