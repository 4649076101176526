"""What a study is, and how one is loaded from a file or made up."""
