package msfctl

import (
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
)

// addPeriodFlags adds --since and --until, which set the query parameters of the same names.
func addPeriodFlags(cmd *cobra.Command, query url.Values, sinceDefault string) {
	now := time.Now()
	var since, until time.Time
	add := func(name string, into *time.Time, usage string) {
		set := func(text string) (err error) {
			*into, err = parseMoment(text, now)
			query.Set(name, into.UTC().Format(time.RFC3339Nano))
			return err
		}
		cmd.Flags().Var(&flagValue{set: set}, name, usage)
	}
	add("since", &since, "from this `TIME` on: 2h or 7d ago, a date, or RFC 3339"+sinceDefault)
	add("until", &until, "up to this `TIME`; a date stands for the start of that day")

	cmd.PreRunE = func(*cobra.Command, []string) error {
		if !until.IsZero() && !since.Before(until) {
			return errors.New("--until must be later than --since")
		}
		return nil
	}
}

// parseMoment reads how long ago something was, or a time. One without a zone is local.
func parseMoment(text string, now time.Time) (time.Time, error) {
	const century = 100 * 365 * 24 * time.Hour
	if text == "now" {
		return now, nil
	}
	if ago, err := config.Duration(0, century)(text); err == nil {
		return now.Add(-ago), nil
	}
	layouts := []string{
		time.RFC3339, time.DateOnly, time.DateTime, "2006-01-02 15:04", "2006-01-02T15:04:05", "2006-01-02T15:04",
	}
	for _, layout := range layouts {
		if parsed, err := time.ParseInLocation(layout, text, now.Location()); err == nil {
			return parsed, nil
		}
	}
	return time.Time{}, fmt.Errorf(`%q is not a time such as 2h, 7d, 2027-01-02, "2027-01-02 15:04" or %s`,
		text, "2027-01-02T15:04:05Z")
}

func localTime(t time.Time) string { return t.Local().Format(time.DateTime) }

// shortDuration leaves out the fraction of a second, once there is a minute.
func shortDuration(seconds float64) string {
	const secondsPerHour = 3600
	// The time of many bearers together does not fit a [time.Duration].
	if seconds >= 1000*secondsPerHour {
		return fmt.Sprintf("%.0fh", seconds/secondsPerHour)
	}
	d := time.Duration(seconds * float64(time.Second))
	if d >= time.Minute {
		return d.Round(time.Second).String()
	}
	return d.Round(time.Millisecond).String()
}
