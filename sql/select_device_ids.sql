SELECT DISTINCT device_id, device FROM flows
