package record

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// actTimeout is how long the answer to an operator waits for the record of the act.
	actTimeout      = 2 * time.Second
	handOverTimeout = 250 * time.Millisecond
	// stopTimeout is how long a stop waits for a disk that hangs.
	stopTimeout = 5 * time.Second
	// maxTextBytes bounds each text of an act.
	maxTextBytes = 1024
)

// Options configures a [Recorder].
type Options struct {
	Dir    string
	Limits Limits
	// Member names this msfc.
	Member string
	// LastRan is about when the process before this one was last at work, or zero if that is not known.
	LastRan time.Time
	// Alarms is where outages come from, and where trouble with the records goes.
	Alarms *alarm.Manager
	Log    *slog.Logger
}

// LegHealth is the health of a bearer's leg toward one target.
type LegHealth struct {
	Target string
	Health api.Health
	Cause  evidence.Cause
}

// Act is something that an operator has done. Its JSON names are the stored format.
type Act struct {
	Action string `json:"action"`
	User   string `json:"user"`
	// From is the user's address.
	From      string       `json:"from,omitempty"`
	Result    string       `json:"result"`
	Peer      string       `json:"peer,omitempty"`
	TMGI      tmgimap.TMGI `json:"tmgi,omitzero"`
	Flow      uint16       `json:"flow,omitempty"`
	UserPlane string       `json:"user_plane,omitempty"`
}

// host returns the user's address without its port.
func (a *Act) host() string {
	host, _, _ := net.SplitHostPort(a.From)
	return host
}

// Recorder takes what is to be recorded, and answers queries. No method waits for a disk or for etcd,
// unless it takes a context.
type Recorder struct {
	member  string
	lastRan time.Time
	alarms  *alarm.Manager
	log     *slog.Logger
	clock   *clock
	writer  *writer
	// replicator is nil unless there is a cluster.
	replicator *replicator
	// serial makes IDs unique, and version orders the entries of one record.
	serial, version atomic.Uint64
	pending         pendingChanges
	livesChanged    wakeup.Signal
	goroutines      sync.WaitGroup

	// saveMu keeps the entries of a term in order. It is taken before mu, and both are held to replace term.
	saveMu  sync.Mutex
	resaved time.Time
	trouble trouble
	mu      sync.Mutex
	// term is nil while this msfc stands by.
	term *term
}

// New returns a recorder that subscribes to the alarms. What it is given waits until [Recorder.Start].
func New(options Options) *Recorder {
	r := &Recorder{
		member:       options.Member,
		lastRan:      options.LastRan,
		alarms:       options.Alarms,
		log:          options.Log,
		clock:        newClock(time.Now),
		livesChanged: wakeup.New(),
		resaved:      time.Now(),
	}
	r.writer = &writer{
		dir:       options.Dir,
		queue:     newQueue(maxQueueBytes),
		clock:     r.clock,
		log:       options.Log,
		diskSpace: store.DiskSpace,
		tried:     make(chan struct{}),
		indexed:   make(chan struct{}),
	}
	r.SetLimits(options.Limits)
	r.serial.Store(rand.Uint64() >> 2 << 1)
	r.version.Store(uint64(max(time.Now().UnixNano(), 0)))
	options.Alarms.Subscribe(r.ObserveAlarm)
	return r
}

// Start begins to write. The journal is nil unless there is a cluster. stop writes what still waits.
func (r *Recorder) Start(journal Journal) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	if journal != nil {
		r.replicator = &replicator{
			journal:  journal,
			queue:    newQueue(maxQueueBytes),
			recorder: r,
			catchUps: make(chan chan struct{}),
		}
		r.goroutines.Go(func() { r.replicator.run(ctx) })
	}
	r.goroutines.Go(func() { r.writer.run(ctx) })
	r.goroutines.Go(func() { r.keepSaving(ctx) })
	return func() {
		r.StandDown()
		cancel()
		r.awaitGoroutines()
	}
}

// awaitGoroutines gives up in the end, since nothing can interrupt a call to a disk that hangs.
func (r *Recorder) awaitGoroutines() {
	stopped := make(chan struct{})
	go func() {
		r.goroutines.Wait()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(stopTimeout):
		r.log.Error("records are lost, since the disk does not answer", "records", r.writer.queue.status().waiting)
	}
}

// SetLimits replaces the limits.
func (r *Recorder) SetLimits(limits Limits) { r.writer.limits.Store(&limits) }

// Observe takes a change of a bearer. It is a [bearer.Options.Observer].
func (r *Recorder) Observe(transition bearer.Transition) {
	if transition.Flow != 0 {
		r.changeLives(func(ls *lives, now millis) { ls.observe(transition, now) })
	}
}

// AddUsage takes what a bearer has carried.
func (r *Recorder) AddUsage(id model.ID, usage model.Usage) {
	r.changeLives(func(ls *lives, now millis) { ls.addUsage(id, usage, now) })
}

// SetRun takes the run of msfu that now carries the bearers of a user plane.
func (r *Recorder) SetRun(userPlane string, run uint32) {
	r.changeLives(func(ls *lives, _ millis) { ls.setRun(userPlane, run) })
}

// SetHealth takes the health of a live bearer, at first sight and at each change.
func (r *Recorder) SetHealth(id model.ID, health api.Health, cause evidence.Cause, legs []LegHealth) {
	r.changeLives(func(ls *lives, now millis) { ls.setHealth(id, health, cause, legs, now) })
}

// ObserveAlarm takes the raise or the clear of an alarm.
func (r *Recorder) ObserveAlarm(a api.Alarm) { r.save(alarmEntry(a)) }

// RecordAct records an act, and waits a short while for that to be durable.
func (r *Recorder) RecordAct(ctx context.Context, act Act) {
	for _, text := range []*string{&act.Action, &act.User, &act.Result, &act.UserPlane} {
		if len(*text) > maxTextBytes {
			*text = strings.ToValidUTF8((*text)[:maxTextBytes], "")
		}
	}
	now := r.clock.now()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), actTimeout)
	defer cancel()
	flushing, cancelFlush := context.WithTimeout(ctx, actTimeout/2)
	defer cancelFlush()
	r.awaitFlush(flushing)

	r.save(entry{ID: r.newID(now), Kind: api.RecordOperator, End: now, Act: &act})
	for _, q := range r.queues() {
		q.await(ctx)
	}
}

// HandOver waits a moment for the records to reach the other members, so that the next leader finds them.
func (r *Recorder) HandOver(ctx context.Context) {
	if r.replicator != nil {
		ctx, cancel := context.WithTimeout(ctx, handOverTimeout)
		defer cancel()
		r.replicator.queue.await(ctx)
	}
}

// newID returns an ID with an even serial. The odd ones are for [life.giveUpOlderSpans].
func (r *Recorder) newID(start millis) ID { return idAt(start, r.serial.Add(2)) }

func (r *Recorder) queues() []*queue {
	if r.replicator == nil {
		return []*queue{r.writer.queue}
	}
	return []*queue{r.writer.queue, r.replicator.queue}
}

func (r *Recorder) save(e entry) { r.enqueue(r.encode(e)) }

func (r *Recorder) enqueue(l line) {
	for _, q := range r.queues() {
		q.add(l)
	}
}

// encode makes an entry the latest version of its record. Versions rise by two, which leaves one for
// [entry.abandon].
func (r *Recorder) encode(e entry) line {
	e.Version = r.version.Add(2)
	if e.Alarm != nil && !e.Open {
		e.Version |= clearedVersion
	}
	e.Saved = r.clock.now()
	if e.Bearer == nil {
		e.Member = cmp.Or(e.Member, r.member)
	}
	return encodeLine(&e)
}
