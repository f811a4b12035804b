package mikey

import (
	"fmt"
	"strings"
	"time"
)

// validity is the ValidFrom and ValidTo of a certificate or a key set. Each is zero if it is
// missing or unreadable.
type validity struct {
	element  string
	from, to time.Time
}

func (e entry) validity() validity {
	return validity{element: e.XMLName.Local, from: parseDateTime(e.ValidFrom), to: parseDateTime(e.ValidTo)}
}

// parseDateTime reads an xsd:dateTime. One without a zone, as in the examples of TS 33.180 D.3.4, is in UTC.
func parseDateTime(text string) time.Time {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05"} {
		parsed, err := time.Parse(layout, strings.TrimSpace(text))
		if err == nil {
			return parsed
		}
	}
	return time.Time{}
}

func (v validity) check(now time.Time) error {
	switch {
	case now.Before(v.from):
		return fmt.Errorf("the %s is valid only from %s", v.element, v.from.Format(time.RFC3339))
	case !v.to.IsZero() && now.After(v.to):
		return fmt.Errorf("the %s was valid only until %s", v.element, v.to.Format(time.RFC3339))
	}
	return nil
}
