package record

import (
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
)

// journalGrace is how long etcd may refuse records before that is an alarm. An election takes less.
const journalGrace = 30 * time.Second

// trouble is what has been reported of the recorder's problems.
type trouble struct {
	// journalFailsSince is zero while the journal works.
	journalFailsSince time.Time
	lost              uint64
}

// recordLosses writes a gap for what a queue has had to refuse, and reports whether there was any.
func (r *Recorder) recordLosses() (hasLost bool) {
	for _, q := range r.queues() {
		loss := q.takeLoss()
		if loss.records == 0 {
			continue
		}
		hasLost = true
		text := fmt.Sprintf("%d records were lost, since the disk did not take them in time", loss.records)
		if q != r.writer.queue {
			text = fmt.Sprintf("%d records did not reach the other members, since etcd did not take them in time",
				loss.records)
		}
		r.log.Error(text, "since", loss.since.time(), "until", loss.until.time())
		q.add(r.encode(entry{ID: r.newID(loss.since), Kind: api.RecordGap, End: loss.until, Text: text}))
	}
	return hasLost
}

// reportTrouble needs r.saveMu.
func (r *Recorder) reportTrouble() {
	var conditions []alarm.Condition
	if err := r.writer.problem(); err != nil {
		conditions = append(conditions, r.condition("disk", api.SeverityMajor,
			"records are not being written, and wait in memory: "+err.Error(),
			"Make room on the disk of records.dir, or repair it. Calls go on."))
	}
	if err := r.lastingJournalProblem(); err != nil {
		conditions = append(conditions, r.condition("journal", api.SeverityMinor,
			"records do not reach the other members, and wait in memory: "+err.Error(),
			"Repair etcd, or make room in it. Calls go on."))
	}
	r.alarms.Set(string(alarm.Records), conditions)

	lost := r.lost()
	if lost > r.trouble.lost {
		r.trouble.lost = lost
		r.alarms.Occurred(r.condition("lost", api.SeverityMajor,
			fmt.Sprintf("%d records have been lost since msfc started, since too many were waiting", lost),
			"Repair the disk of records.dir, or etcd. msfctl records --kind gap then lists what is missing."))
	}
}

func (r *Recorder) condition(cause string, severity api.Severity, text, remedy string) alarm.Condition {
	return alarm.Condition{
		Kind:     alarm.Records,
		Subject:  r.member,
		Cause:    cause,
		Severity: severity,
		Text:     text,
		Remedy:   remedy,
		Local:    true,
	}
}

func (r *Recorder) lastingJournalProblem() error {
	if r.replicator == nil {
		return nil
	}
	status := r.replicator.queue.status()
	switch {
	case status.problem == nil || status.waiting == 0:
		r.trouble.journalFailsSince = time.Time{}
	case r.trouble.journalFailsSince.IsZero():
		r.trouble.journalFailsSince = time.Now()
	case time.Since(r.trouble.journalFailsSince) >= journalGrace:
		return status.problem
	}
	return nil
}

func (r *Recorder) lost() (lost uint64) {
	for _, q := range r.queues() {
		lost += q.status().lost
	}
	return lost
}

// Collect gives the metrics of the records.
func (r *Recorder) Collect(out chan<- prometheus.Metric) {
	metric := func(name, help string, kind prometheus.ValueType, value float64) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), kind, value)
	}
	metric("msfc_records_size_bytes", "The size of the files of records.",
		prometheus.GaugeValue, float64(r.writer.bytes.Load()))
	metric("msfc_records_waiting", "Records that wait for the disk.",
		prometheus.GaugeValue, float64(r.writer.queue.status().waiting))
	metric("msfc_records_lost_total", "Records that were lost, since too many waited for the disk or for etcd.",
		prometheus.CounterValue, float64(r.lost()))
	metric("msfc_records_damaged_total", "Damaged records that were skipped.",
		prometheus.CounterValue, float64(r.writer.damaged.Load()))
}
