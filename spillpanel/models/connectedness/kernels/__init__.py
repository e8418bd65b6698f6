"""The arithmetic of penalised VARs and dynamic factors, on arrays."""
