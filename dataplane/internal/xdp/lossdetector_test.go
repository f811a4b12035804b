package xdp

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/test/check"
)

func TestADriverThatRefusesAProgramIsLeftAloneForLongerEachTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLinks(nil, nil, nil)
		device := nic.NIC{Link: &route.Link{Index: 7, MTU: 9000}}
		refusal := errors.New("refused")

		// That is about a day: nine pauses that double, and then one of an hour each time.
		pause := 10 * time.Second
		for range 9 + 23 {
			l.noteRefusal(device, refusal)
			time.Sleep(pause - time.Nanosecond)
			check.Equal(t, "at the end of a pause of "+pause.String(), l.refusalOf(device), "refused")
			time.Sleep(time.Nanosecond)
			check.Equal(t, "after a pause of "+pause.String(), l.refusalOf(device), "")
			pause = min(2*pause, time.Hour)
		}

		l.noteRefusal(device, refusal)
		changed := nic.NIC{Link: &route.Link{Index: 7, MTU: 3000}}
		check.Equal(t, "with the same MTU", l.refusalOf(device), "refused")
		check.Equal(t, "with another MTU", l.refusalOf(changed), "")
	})
}

func TestASuspensionForLossesLastsTenMinutesAndThenTwenty(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var driver streak
		for _, pause := range []time.Duration{10 * time.Minute, 20 * time.Minute} {
			for range badSamplesToSuspend {
				driver.note(losing, "lost")
			}

			time.Sleep(pause - time.Nanosecond)
			check.Equal(t, "at the end of a pause of "+pause.String(), driver.reason(), "lost")
			time.Sleep(time.Nanosecond)
			check.Equal(t, "after a pause of "+pause.String(), driver.reason(), "")
		}
	})
}

func TestOnlyPersistentRefusalsCount(t *testing.T) {
	type second = bpf.MSFTransmissions
	failing := second{Taken: 5, Refused: 5, Errors: 5}
	stalled := second{Refused: 5}
	full := second{Taken: 5, Refused: 5}
	silent := second{}
	working := second{Taken: 5}
	tests := map[string]struct {
		seconds   []second
		suspended bool
	}{
		"errors from some CPUs":     {[]second{failing, failing, failing}, true},
		"a queue that has stalled":  {[]second{stalled, stalled, stalled}, true},
		"errors in short spurts":    {[]second{failing, silent, failing, silent, silent, failing}, true},
		"a link that restarts":      {[]second{failing, failing, working, failing, failing}, false},
		"a queue that is just full": {[]second{full, full, full, full}, false},
	}
	for name, c := range tests {
		var p Path
		var counts second
		for _, s := range c.seconds {
			counts.Taken += s.Taken
			counts.Refused += s.Refused
			counts.Errors += s.Errors
			recovered := p.lossDetector.note(Sample{refusing: map[uint32]second{7: counts}})
			if len(recovered) > 0 {
				counts = second{}
			}
		}
		check.Equal(t, name, p.WhyCannotSend(7) != "", c.suspended)
	}
}
