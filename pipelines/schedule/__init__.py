"""Where deployments that are already stored in Prefect look for their flow."""
