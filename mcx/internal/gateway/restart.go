package gateway

import "time"

// newRestartCounter returns the Restart-Counter of this run (TS 29.468 5.6.2). Every run starts without
// TMGIs, so the time serves. If it has not risen, the release of all TMGIs at the start has the same effect.
func newRestartCounter() uint32 { return uint32(time.Now().Unix()) }

// noteRestart is called by the client, before the call that has learned of a BM-SC's restart returns.
func (r *Reconciler) noteRestart() {
	r.bmscRestarted.Store(true)
	r.wake.Notify()
}

// handleRestart forgets all TMGIs and bearers if the BM-SC has restarted (TS 29.468 5.6.5).
//
// It may give out the same TMGIs again, so none is released by its value later. The request that has
// shown the restart may have obtained one, so all are released before the next is asked for.
func (r *Reconciler) handleRestart() {
	if !r.bmscRestarted.Swap(false) {
		return
	}
	r.options.Log.Warn("the BM-SC has restarted, so its bearers are lost")
	for name := range r.bearers {
		r.end(name, "the BM-SC has restarted")
	}
	clear(r.bearers)
	r.toRelease = nil
	r.leftoversReleased = false
}
