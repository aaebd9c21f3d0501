"""What `rfpca accept` learns from further normal items."""
