"""All that only model files of earlier formats need. It must keep their scores, so new work belongs elsewhere."""
