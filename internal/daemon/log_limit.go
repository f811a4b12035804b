package daemon

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// A line needs room in three budgets, each a burst and a rate per second: that of its message
// and peer, that of its message, and that of its level. The first two keep a flood from hiding
// other lines, and the last keeps any flood from filling the log.
const (
	peerBurst    = 50
	peerRate     = 1
	messageBurst = 200
	messageRate  = 4
	levelBurst   = 2000
	levelRate    = 20
	// Whoever turns on the debug level wants to see many lines, so it has this budget in place of all three.
	debugBurst = 10_000
	debugRate  = 1000
	// maxKinds is the size of the table up to which a peer gets a budget of its own. A message gets one up
	// to twice that size, and the other messages share one.
	maxKinds = 256
	// The omitted lines are counted after summaryDelay, in up to maxSummaryLines lines and one for the rest.
	summaryDelay    = 10 * time.Second
	maxSummaryLines = 16
)

type unlimitedKey struct{}

// Unlimited returns a context whose log lines are never left out. It is for what only an
// operator can cause.
func Unlimited(ctx context.Context) context.Context {
	return context.WithValue(ctx, unlimitedKey{}, true)
}

// lineKind is the key of a budget. The budget of a message has no peer.
type lineKind struct {
	level   slog.Level
	message string
	peer    string
}

type budget struct {
	*rate.Limiter
	omitted int
}

func newBudget(level slog.Level, perSecond rate.Limit, burst int) *budget {
	if level < slog.LevelInfo {
		perSecond = debugRate
		burst = debugBurst
	}
	return &budget{Limiter: rate.NewLimiter(perSecond, burst)}
}

// logLimiter is the state that a log and all its children share.
type logLimiter struct {
	out slog.Handler

	mu     sync.Mutex
	kinds  map[lineKind]*budget
	levels map[slog.Level]*budget
	// timer is set while omitted lines have yet to be summarized, or the table is full.
	timer *time.Timer
}

func newLogLimiter(out slog.Handler) *logLimiter {
	return &logLimiter{out: out, kinds: map[lineKind]*budget{}, levels: map[slog.Level]*budget{}}
}

// allow reports whether a line may be logged, and counts it if not.
func (l *logLimiter) allow(kind lineKind) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.levels[kind.level] == nil {
		l.levels[kind.level] = newBudget(kind.level, levelRate, levelBurst)
	}
	ofMessage := l.messageBudget(kind)
	// Anyone on the network can make up the names of peers, so peers get only half of the table.
	if l.kinds[kind] == nil && len(l.kinds) < maxKinds {
		l.kinds[kind] = newBudget(kind.level, peerRate, peerBurst)
	}
	narrowest := cmp.Or(l.kinds[kind], ofMessage)

	peerAllows := narrowest == ofMessage || narrowest.Allow()
	allowed := peerAllows && ofMessage.Allow() && l.levels[kind.level].Allow()
	if !allowed {
		narrowest.omitted++
	}
	needsFlush := !allowed || len(l.kinds) >= maxKinds
	if needsFlush && l.timer == nil {
		l.timer = time.AfterFunc(summaryDelay, l.flush)
	}
	return allowed
}

// messageBudget returns the budget of a line's message, or the shared one if the table is full.
func (l *logLimiter) messageBudget(kind lineKind) *budget {
	key := lineKind{level: kind.level, message: kind.message}
	if l.kinds[key] == nil && len(l.kinds) >= 2*maxKinds {
		key.message = ""
	}
	if l.kinds[key] == nil {
		l.kinds[key] = newBudget(kind.level, messageRate, messageBurst)
	}
	return l.kinds[key]
}

// flush logs how many lines have been omitted, and forgets the budgets that have filled up again.
func (l *logLimiter) flush() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.timer != nil {
		l.timer.Stop()
		l.timer = nil
	}

	var summaries, others int
	highest := slog.LevelDebug
	for kind, b := range l.kinds {
		switch {
		case b.omitted == 0:
			if b.Tokens() >= float64(b.Burst()) {
				delete(l.kinds, kind)
			}
		case summaries < maxSummaryLines && kind.message != "":
			summaries++
			l.logOmitted(kind, b.omitted)
		default:
			others += b.omitted
			highest = max(highest, kind.level)
		}
		b.omitted = 0
	}
	if others > 0 {
		l.logOmitted(lineKind{level: highest, message: "others"}, others)
	}
}

func (l *logLimiter) logOmitted(kind lineKind, omitted int) {
	r := slog.NewRecord(time.Now(), kind.level, "log lines left out", 0)
	r.AddAttrs(slog.Int("count", omitted), slog.String("message", kind.message))
	if kind.peer != "" {
		r.AddAttrs(slog.String("peer", kind.peer))
	}
	_ = l.out.Handle(context.Background(), r) // There is nowhere else to say so.
}

// limitedHandler drops the lines that a [logLimiter] does not allow.
type limitedHandler struct {
	slog.Handler
	limiter *logLimiter
	// level is the one that Handler follows.
	level *LogLevel
}

func (h limitedHandler) Handle(ctx context.Context, r slog.Record) error {
	kind := lineKind{level: r.Level, message: r.Message}
	r.Attrs(func(a slog.Attr) bool {
		if a.Key == "peer" {
			kind.peer = a.Value.String()
		}
		return kind.peer == ""
	})
	isExempt := ctx.Value(unlimitedKey{}) != nil
	if !isExempt && !h.limiter.allow(kind) {
		return nil
	}
	return h.Handler.Handle(ctx, r)
}

func (h limitedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.Handler = h.Handler.WithAttrs(attrs)
	return h
}

func (h limitedHandler) WithGroup(name string) slog.Handler {
	h.Handler = h.Handler.WithGroup(name)
	return h
}
