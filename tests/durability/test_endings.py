"""However a program ends, it exits promptly and silently."""

from support import run_python


def test_exit_needs_no_lock_that_a_daemon_thread_holds(folder):
    code = """
        import sys, threading, time, lvqstore
        from lvqstore import _connections
        store = lvqstore.Collection(sys.argv[1])
        store.count()
        store._upkeep.stop()
        held = threading.Event()
        source = "with lock: held.set(); sleep(600)"  # Its frame must not keep the store alive.
        names = {"lock": _connections._registry_lock, "held": held, "sleep": time.sleep}
        threading.Thread(target=exec, args=(source, names), daemon=True).start()
        held.wait()
    """
    run_python(code, folder)
