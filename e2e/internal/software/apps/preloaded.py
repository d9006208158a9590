"""gunicorn's settings. Under emulation, a call or a boot may outlast the usual timeout."""
timeout = 600


def post_worker_init(worker):
    worker.log.info("ready")
