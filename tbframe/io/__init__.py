"""Result files and other formats."""
