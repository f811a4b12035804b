package mb2server

import (
	"slices"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// resource is something that requests hold.
type resource uint8

const (
	// memory is in octets, and is held from a request's arrival to its answer.
	memory resource = iota
	// slots counts the requests that run.
	slots
	// processor is in operations under way. A request holds it while it runs, but not once it is
	// taken to be waiting for a network.
	processor
	resourceCount
)

// limit divides a resource into a part for each share, and a common part for what they need beyond that.
type limit struct{ own, common int }

type limits [resourceCount]limit

func defaultLimits() limits {
	return limits{
		memory: {own: 1 << 20, common: 64 << 20},
		slots:  {own: 64, common: 960},
		// Each operation under way delays every other, so this is no more than keeps the machine busy.
		processor: {own: 16, common: 128},
	}
}

type shareKey struct {
	owner model.Owner
	class class
}

// share is the requests of one AS in one class.
type share struct {
	held [resourceCount]int
	// waiting holds its jobs that have not started, and ready those of them that follow no other on a TMGI.
	waiting, ready jobList
}

// usage counts what is held of the common parts.
type usage struct {
	limits limits
	common [resourceCount]int
}

// hasOwn reports whether a share has some of its own part left.
func (u *usage) hasOwn(s *share, r resource) bool { return s.held[r] < u.limits[r].own }

// allows reports whether a share may take more. It may take any amount then,
// or else small requests could starve a large one.
func (u *usage) allows(s *share, r resource) bool {
	return u.hasOwn(s, r) || u.common[r] < u.limits[r].common
}

// add counts an amount that a share takes, or gives back if it is negative.
func (u *usage) add(s *share, r resource, amount int) {
	own := u.limits[r].own
	u.common[r] -= max(s.held[r]-own, 0)
	s.held[r] += amount
	u.common[r] += max(s.held[r]-own, 0)
}

// jobList holds jobs by their DRMP, the oldest first.
type jobList struct {
	jobs   [diameter.LowestPriority + 1][]*job
	length int
}

func (l *jobList) add(j *job) {
	l.jobs[j.priority] = append(l.jobs[j.priority], j)
	l.length++
}

// remove does nothing if the job is not there.
func (l *jobList) remove(j *job) {
	jobs := l.jobs[j.priority]
	i := slices.Index(jobs, j)
	switch i {
	case -1:
		return
	case 0:
		jobs[0] = nil
		l.jobs[j.priority] = jobs[1:]
	default:
		l.jobs[j.priority] = slices.Delete(jobs, i, i+1)
	}
	l.length--
}

// first returns the oldest of the most important jobs, or nil.
func (l *jobList) first() *job {
	for _, jobs := range l.jobs[:] {
		if len(jobs) > 0 {
			return jobs[0]
		}
	}
	return nil
}

// last returns the newest of the least important jobs, or nil.
func (l *jobList) last() *job {
	for _, jobs := range slices.Backward(l.jobs[:]) {
		if len(jobs) > 0 {
			return jobs[len(jobs)-1]
		}
	}
	return nil
}
