"""Reading tables and studies, and saving fits."""
