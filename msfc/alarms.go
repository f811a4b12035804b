package msfc

import (
	"context"
	"sync"
)

// startAlarms runs the alarm manager until ctx is done or stop is called. So the parts that shut down
// after ctx raise and clear nothing.
func (g *gateway) startAlarms(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { g.alarms.Run(ctx) })
	return func() {
		cancel()
		running.Wait()
	}
}
