package dropwatch

import (
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/test/check"
)

type lab struct {
	Bearer
	sample Sample
	now    time.Time
}

func (l *lab) drop(reason forward.Reason, packets uint64) {
	l.sample.Received += packets
	l.sample.Drops[reason] += packets
}

// after returns the cause at the ingress when some time has passed.
func (l *lab) after(pause time.Duration) evidence.Cause {
	l.now = l.now.Add(pause)
	l.Update(l.sample, l.now)
	return l.Ingress().Cause
}

func TestARefusalStandsUntilMediaIsAdmittedOrAMinuteHasPassed(t *testing.T) {
	causes := map[forward.Reason]evidence.Cause{
		forward.DropSenderNotAllowed: evidence.Sender,
		forward.DropOverRate:         evidence.Rate,
	}
	for reason, cause := range causes {
		var l lab
		l.sample.Received = 100
		l.drop(reason, 1)
		check.Equal(t, "at once", l.after(0), cause)
		check.Equal(t, "in silence", l.after(59*time.Second), cause)
		check.Equal(t, "after a minute", l.after(time.Second), "")

		l.drop(reason, 1)
		l.after(0)
		l.sample.Received++
		check.Equal(t, "just after admitted media", l.after(1900*time.Millisecond), cause)
		check.Equal(t, "2 s after the drop", l.after(100*time.Millisecond), "")
		check.Equal(t, "it needs no more updates", l.IsOver(), true)
	}
}

func TestASenderWhoVariesHisAddressCausesFewChanges(t *testing.T) {
	var l lab
	l.sample.RefusedSender = netip.MustParseAddr("192.0.2.0")
	var changes int
	for range 200 {
		l.sample.RefusedSender = l.sample.RefusedSender.Next()
		l.drop(forward.DropSenderNotAllowed, 1)
		l.now = l.now.Add(200 * time.Millisecond)
		if l.Update(l.sample, l.now) {
			changes++
		}
	}
	check.Equal(t, "changes in 40 s", changes, 2)
	check.Contains(t, l.Ingress().Text, "192.0.2.151 ")
}

func TestStrayDropsAreNoFault(t *testing.T) {
	var l lab
	for range 10 {
		l.drop(forward.DropBadChecksum, minDrops-1)
		check.Equal(t, "a few", l.after(0), "")
		l.after(hold)
	}
	l.drop(forward.DropBadChecksum, 1)
	l.drop(forward.DropTooLate, minDrops-1)
	check.Equal(t, "enough", l.after(0), evidence.IngressDrops)
	check.Contains(t, l.Ingress().Text, "too_late")
	check.Equal(t, "afterwards", l.after(hold), "")
}
