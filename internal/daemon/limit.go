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
	peerBurst, peerRate       = 50, 1
	messageBurst, messageRate = 200, 4
	levelBurst, levelRate     = 2000, 20
	// Whoever turns on the debug level wants to see much.
	debugBurst, debugRate = 10_000, 1000
	// maxKinds bounds the budgets of peers, and twice as many those of messages. The others share one.
	maxKinds = 256
	// What has been left out is told after tellAfter, in up to maxTold lines and one for the rest.
	tellAfter = 10 * time.Second
	maxTold   = 16
)

type unlimited struct{}

// Unlimited returns a context whose log lines are never left out. It is for what only an
// operator can cause.
func Unlimited(ctx context.Context) context.Context { return context.WithValue(ctx, unlimited{}, true) }

type kind struct {
	level         slog.Level
	message, peer string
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

// limit is the state that a log and all its children share.
type limit struct {
	out slog.Handler

	mu     sync.Mutex
	kinds  map[kind]*budget
	levels map[slog.Level]*budget
	// timer is set while something has been left out and not told, or the table is full.
	timer *time.Timer
}

func newLimit(out slog.Handler) *limit {
	return &limit{out: out, kinds: map[kind]*budget{}, levels: map[slog.Level]*budget{}}
}

func (l *limit) allow(k kind) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.levels[k.level] == nil {
		l.levels[k.level] = newBudget(k.level, levelRate, levelBurst)
	}
	// Names that strangers make up must not take the places of other messages.
	general := kind{level: k.level, message: k.message}
	if l.kinds[general] == nil && len(l.kinds) >= 2*maxKinds {
		general.message = ""
	}
	if l.kinds[general] == nil {
		l.kinds[general] = newBudget(k.level, messageRate, messageBurst)
	}
	if l.kinds[k] == nil && len(l.kinds) < maxKinds {
		l.kinds[k] = newBudget(k.level, peerRate, peerBurst)
	}
	b := cmp.Or(l.kinds[k], l.kinds[general])
	allowed := (b == l.kinds[general] || b.Allow()) && l.kinds[general].Allow() && l.levels[k.level].Allow()
	if !allowed {
		b.omitted++
	}
	if l.timer == nil && (!allowed || len(l.kinds) >= maxKinds) {
		l.timer = time.AfterFunc(tellAfter, l.flush)
	}
	return allowed
}

// flush tells what has been left out, and forgets the kinds that have been quiet.
func (l *limit) flush() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.timer != nil {
		l.timer.Stop()
		l.timer = nil
	}
	told := 0
	rest := 0
	highest := slog.LevelDebug
	for k, b := range l.kinds {
		switch {
		case b.omitted == 0:
			if b.Tokens() >= float64(b.Burst()) {
				delete(l.kinds, k)
			}
		case told < maxTold && k.message != "":
			told++
			l.tell(k, b.omitted)
		default:
			rest = rest + b.omitted
			highest = max(highest, k.level)
		}
		b.omitted = 0
	}
	if rest > 0 {
		l.tell(kind{level: highest, message: "others"}, rest)
	}
}

func (l *limit) tell(k kind, omitted int) {
	r := slog.NewRecord(time.Now(), k.level, "log lines left out", 0)
	r.AddAttrs(slog.Int("count", omitted), slog.String("message", k.message))
	if k.peer != "" {
		r.AddAttrs(slog.String("peer", k.peer))
	}
	_ = l.out.Handle(context.Background(), r) // There is nowhere else to say so.
}

// limited is a handler that keeps to a limit.
type limited struct {
	slog.Handler
	limit *limit
}

func (h limited) Handle(ctx context.Context, r slog.Record) error {
	k := kind{level: r.Level, message: r.Message}
	r.Attrs(func(a slog.Attr) bool {
		if a.Key == "peer" {
			k.peer = a.Value.String()
		}
		return k.peer == ""
	})
	if ctx.Value(unlimited{}) == nil && !h.limit.allow(k) {
		return nil
	}
	return h.Handler.Handle(ctx, r)
}

func (h limited) WithAttrs(attrs []slog.Attr) slog.Handler {
	return limited{h.Handler.WithAttrs(attrs), h.limit}
}

func (h limited) WithGroup(name string) slog.Handler {
	return limited{h.Handler.WithGroup(name), h.limit}
}
