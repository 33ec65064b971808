"""The statistical models behind the forecasters."""
