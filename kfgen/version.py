"""The release number, which generated modules carry in their header."""

VERSION = "0.1.0"
