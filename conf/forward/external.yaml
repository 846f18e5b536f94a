name: external
folder: null
command: null
function: null
templates: null
arrays: null
order: ascending # or top_down
instructions: null
predictions: null
parameters: null
executor: {workers: null, address: null, timeout: null, retries: 1}
