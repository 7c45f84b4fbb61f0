"""The writers of finished tables and documents. They know nothing of surveys or results."""
