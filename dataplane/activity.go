package dataplane

// PacketSum returns the sum of all packet counts in a port's [Usage], or 0 if it has no bearer. It tells
// cheaply whether the usage has changed, since it makes no system call. So it lacks what the kernel has
// dropped at the bearer's socket since the last call of [Engine.Usage].
func (e *Engine) PacketSum(port uint16) uint64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	b := e.bearers[port]
	if b == nil {
		return 0
	}

	state := b.version.State
	sum := state.TotalReceived().Packets
	for _, packets := range state.Drops() {
		sum += packets
	}
	for i := range b.version.Legs {
		sum += state.TotalSent(b.version.Slots[i]).Packets
	}
	return sum
}
