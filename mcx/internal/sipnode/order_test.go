package sipnode

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

// RFC 2782. The bounds are over ten standard deviations away.
func TestTargetsAreChosenByPriorityAndThenByWeight(t *testing.T) {
	targets := []target{{priority: 2, weight: 1000}, {priority: 1, weight: 1}, {priority: 1, weight: 3}, {priority: 1}}
	firstByWeight := map[uint16]int{}
	for range 10_000 {
		ordered := inOrderOfUse(targets)
		check.Equal(t, "the last one's priority", ordered[3].priority, 2)
		firstByWeight[ordered[0].weight]++
	}
	if firstByWeight[3] < 7000 || firstByWeight[3] > 8000 || firstByWeight[0] > 100 {
		t.Fatalf("of 10,000 requests, each weight was first in %v", firstByWeight)
	}
}

func TestOneRequestTriesAFailedServerAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var f failures
		failed := server{transport: TCP}
		f.add(failed)
		time.Sleep(29 * time.Second)
		check.Equal(t, "avoided after 29 s", f.avoids(failed), true)
		time.Sleep(time.Second)
		check.Equal(t, "avoided by two requests after 30 s", []bool{f.avoids(failed), f.avoids(failed)},
			[]bool{false, true})
		f.forget(failed)
		check.Equal(t, "avoided once it has answered", f.avoids(failed), false)
	})
}
