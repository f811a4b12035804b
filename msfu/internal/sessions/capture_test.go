package sessions_test

import (
	"time"

	"github.com/msf-gateway/msf/dataplane"
)

func (e *engine) Capture(uint16, time.Duration) (*dataplane.Capture, error) {
	return nil, dataplane.ErrNoResources
}
