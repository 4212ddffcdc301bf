"""Internal. Help with starting a run file: the example, a sample book, a draft, tables and a fitted model."""
