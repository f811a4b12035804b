package config

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Text accepts any text that is not empty.
func Text(s string) (string, error) {
	if s == "" {
		return "", errors.New("is empty")
	}
	return s, nil
}

// Bool reads true and false, and their common spellings.
func Bool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, fmt.Errorf("%q is not true or false", s)
}

// OneOf returns a parser for one of some words, in any case.
func OneOf[T ~string](words ...T) func(string) (T, error) {
	return func(s string) (T, error) {
		word := T(strings.ToLower(s))
		if slices.Contains(words, word) {
			return word, nil
		}
		names := make([]string, len(words))
		for i, w := range words {
			names[i] = string(w)
		}
		return "", fmt.Errorf("%q is not one of: %s", s, strings.Join(names, ", "))
	}
}

// Number returns a parser for a whole number from low to high, in decimal, or
// in hex after 0x. Leading zeros do not make it octal.
func Number[T ~int | ~uint8 | ~uint16 | ~uint32 | ~uint64](low, high T) func(string) (T, error) {
	return func(s string) (T, error) {
		digits := s
		base := 10
		if hex, ok := strings.CutPrefix(strings.ToLower(s), "0x"); ok {
			digits = hex
			base = 16
		}
		n, err := strconv.ParseUint(digits, base, 64)
		if err != nil || n < uint64(low) || n > uint64(high) {
			return 0, fmt.Errorf("%q is not a whole number from %d to %d", s, low, high)
		}
		return T(n), nil
	}
}

// Range returns a parser for "first-last", or for one value that is both.
func Range[T ~uint16 | ~uint32](parseEnd func(string) (T, error)) func(string) ([2]T, error) {
	return func(s string) (bounds [2]T, err error) {
		first, last, ok := strings.Cut(strings.ReplaceAll(s, "–", "-"), "-")
		if !ok {
			last = first
		}
		for i, text := range []string{first, last} {
			bounds[i], err = parseEnd(strings.TrimSpace(text))
			if err != nil {
				return bounds, err
			}
		}
		if bounds[0] > bounds[1] {
			return bounds, fmt.Errorf("the range %q ends before it starts", s)
		}
		return bounds, nil
	}
}

var days = regexp.MustCompile(`^\d{1,4}d`)

// Duration returns a parser for a time from low to high, such as 90s, 1h30m or 2d.
func Duration(low, high time.Duration) func(string) (time.Duration, error) {
	return func(s string) (time.Duration, error) {
		text := strings.ReplaceAll(strings.ToLower(s), " ", "")
		d, err := time.ParseDuration(days.ReplaceAllStringFunc(text, daysToHours))
		if err != nil {
			return 0, fmt.Errorf("%q is not a time with a unit, such as 500ms, 90s or 1h", s)
		}
		if d < low || d > high {
			return 0, fmt.Errorf("%s is not from %s to %s", s, low, high)
		}
		return d, nil
	}
}

// daysToHours rewrites "2d" as "48h", since [time.ParseDuration] knows no days.
func daysToHours(text string) string {
	n, _ := strconv.Atoi(strings.TrimSuffix(text, "d")) // The pattern has checked it.
	return fmt.Sprint(24*n, "h")
}

var bitrate = regexp.MustCompile(`^([0-9]{1,15}(?:\.[0-9]{1,9})?) *([kmg]?)(?:bps|bit/s|bit|b/s)?$`)

// Bitrate reads bits per second, such as 64000, 512 kbit/s or 1.5Mbps.
func Bitrate(s string) (uint64, error) {
	const highest = 1e15
	parts := bitrate.FindStringSubmatch(strings.ToLower(s))
	meansBytes := strings.Contains(s, "B")
	if parts != nil && !meansBytes {
		n, _ := strconv.ParseFloat(parts[1], 64) // The pattern has checked it.
		factors := map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9}
		n *= factors[parts[2]]
		if n >= 1 && n <= highest {
			return uint64(n + 0.5), nil
		}
	}
	return 0, fmt.Errorf("%q is not a rate in bits per second, such as 64000 or 1.5 Mbit/s", s)
}

var hostName = regexp.MustCompile(`^[a-z0-9_]([a-z0-9_.-]{0,253}[a-z0-9_])?$`)

// HostName reads a DNS name and returns it in lower case, without a final dot.
func HostName(s string) (string, error) {
	name := strings.TrimSuffix(strings.ToLower(s), ".")
	if !hostName.MatchString(name) || strings.Contains(name, "..") {
		return "", fmt.Errorf("%q is not a host name, such as as1.example.net", s)
	}
	return name, nil
}

// Addr reads the IP address of one host.
func Addr(s string) (netip.Addr, error) {
	a, err := netip.ParseAddr(s)
	if err != nil || a.Zone() != "" {
		return netip.Addr{}, fmt.Errorf("%q is not an IP address, such as 192.0.2.1", s)
	}
	return a.Unmap(), checkUnicast(a)
}

func checkUnicast(a netip.Addr) error {
	a = a.Unmap()
	if a.IsUnspecified() || a.IsMulticast() || a == netip.AddrFrom4([4]byte{255, 255, 255, 255}) {
		return fmt.Errorf("%s is not the address of one host", a)
	}
	return nil
}

// ListenAddr reads an address and a port to listen on. The address may be a wildcard.
func ListenAddr(s string) (netip.AddrPort, error) {
	a, err := netip.ParseAddrPort(s)
	isUsable := a.Port() != 0 && a.Addr().Zone() == "" && !a.Addr().IsMulticast()
	if err != nil || !isUsable {
		return netip.AddrPort{}, fmt.Errorf(
			`%q is not an IP address and port, such as 192.0.2.1:6000 or "[2001:db8::1]:6000"`, s)
	}
	return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()), nil
}

// AddrPort reads the address and port of one host.
func AddrPort(s string) (netip.AddrPort, error) {
	a, err := ListenAddr(s)
	if err != nil {
		return a, err
	}
	return a, checkUnicast(a.Addr())
}

// Prefix reads a network, or one address as a network of its own.
func Prefix(s string) (netip.Prefix, error) {
	if !strings.Contains(s, "/") {
		a, err := Addr(s)
		return netip.PrefixFrom(a, a.BitLen()), err
	}
	p, err := netip.ParsePrefix(s)
	if err != nil || p.Addr().Is4In6() {
		return netip.Prefix{}, fmt.Errorf("%q is not an address or a network, such as 192.0.2.0/24", s)
	}
	if p != p.Masked() {
		return netip.Prefix{}, fmt.Errorf("%s is ambiguous; write %s for the network or %s for the host", p,
			p.Masked(), p.Addr())
	}
	return p, nil
}

// Interface reads the name of a Linux network interface.
func Interface(s string) (string, error) {
	isForbidden := func(r rune) bool { return r <= ' ' || r > '~' || r == '/' || r == ':' }
	if s == "" || len(s) > 15 || strings.ContainsFunc(s, isForbidden) {
		return "", fmt.Errorf("%q is not an interface name: "+
			"want 1 to 15 ASCII characters, without space, slash or colon", s)
	}
	return s, nil
}

// SpelledHostName is [HostName] in the operator's letter case, for peers that compare it.
func SpelledHostName(text string) (string, error) {
	_, err := HostName(text)
	return strings.TrimSuffix(text, "."), err
}

// OrOff lets a time also be "off" or 0, which both give 0.
func OrOff(parse func(string) (time.Duration, error)) func(string) (time.Duration, error) {
	return func(text string) (time.Duration, error) {
		on, err := Bool(text)
		isOff := err == nil && !on
		if isOff || text == "0" || text == "0s" {
			return 0, nil
		}
		return parse(text)
	}
}

// Hex returns a parser for up to some hex digits. Leading zeros may have been lost.
func Hex(digits int) func(string) (uint64, error) {
	return func(text string) (uint64, error) {
		hex := strings.TrimPrefix(strings.ToLower(text), "0x")
		n, err := strconv.ParseUint(hex, 16, 4*digits)
		if err != nil {
			return 0, fmt.Errorf("%.80q is not a number of up to %d hex digits", text, digits)
		}
		return n, nil
	}
}
