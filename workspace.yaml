load_from:
  - python_module:
      module_name: nosgate.pipelines.definitions
      location_name: nosgate.pipelines.definitions
