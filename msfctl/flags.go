package msfctl

import (
	"cmp"
	"fmt"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/tmgimap"
)

// flagValue is a [pflag.Value] for a flag or an argument. It lets the command line use the same
// parsers as the configuration files.
type flagValue struct {
	set         func(string) error
	defaultText string
}

func (v *flagValue) Set(text string) error { return v.set(strings.TrimSpace(text)) }
func (v *flagValue) String() string        { return v.defaultText }
func (v *flagValue) Type() string          { return "value" }

// parsedValue returns a value that is parsed into a variable. What the variable holds now is the default.
func parsedValue[T comparable](into *T, parse func(string) (T, error)) *flagValue {
	set := func(text string) (err error) {
		*into, err = parse(text)
		return err
	}
	return &flagValue{set: set, defaultText: blankIfZero(*into)}
}

// listValue returns a value that may be repeated, or hold several items separated by commas.
func listValue[T any](into *[]T, limit int, parse func(string) (T, error)) *flagValue {
	return &flagValue{set: func(text string) error {
		for part := range strings.SplitSeq(text, ",") {
			item, err := parse(strings.TrimSpace(part))
			if err != nil {
				return err
			}
			*into = append(*into, item)
			if len(*into) > limit {
				return fmt.Errorf("more than the limit of %d", limit)
			}
		}
		return nil
	}}
}

func tmgiValue(into *tmgimap.TMGI) *flagValue { return parsedValue(into, tmgimap.Parse) }

func flowValue(into *uint16) *flagValue { return parsedValue(into, config.Number[uint16](0, 65535)) }

// positionalArgs parses a command's arguments into values. The first few are required, and the rest
// optional. Errors take the names of the arguments from the command's Use.
func positionalArgs(required int, values ...*flagValue) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		names := strings.Fields(cmd.Use)[1:]
		// Events name a bearer as TMGI/FLOW, so that form is accepted in place of two arguments.
		if len(args) == 1 && len(values) == 2 && names[0] == "TMGI" {
			args = strings.SplitN(args[0], "/", 2)
		}

		if len(args) < required {
			return fmt.Errorf("%s is missing", names[len(args)])
		}
		if len(args) > len(values) {
			return fmt.Errorf("unexpected argument %q", args[len(values)])
		}
		for i, text := range args {
			if err := values[i].Set(text); err != nil {
				return fmt.Errorf("%s: %w", strings.Trim(names[i], "[]"), err)
			}
		}
		return nil
	}
}

// addFilterFlag adds a flag that sets the query parameter of the same name. If there are choices, the flag
// accepts only those.
func addFilterFlag(cmd *cobra.Command, query url.Values, name, usage string, choices ...string) {
	parse := config.Text
	if len(choices) > 0 {
		parse = config.OneOf(choices...)
		usage += ": " + strings.Join(choices, ", ")
	}
	set := func(text string) error {
		choice, err := parse(text)
		query.Set(parameterName(name), choice)
		return err
	}
	cmd.Flags().Var(&flagValue{set: set}, name, usage)

	if len(choices) > 0 {
		completeFlagFrom(cmd, name, choices...)
	}
}

// parameterName returns the API's name for a filter flag.
func parameterName(flag string) string {
	return strings.ReplaceAll(flag, "-", "_")
}

func (t *tool) addPeerFilter(cmd *cobra.Command, query url.Values) {
	addFilterFlag(cmd, query, "peer", "only those of the peer with this `HOST` name")
	completeFlag(cmd, "peer", t.completePeer())
}

func addHealthFilter(cmd *cobra.Command, query url.Values) {
	addFilterFlag(cmd, query, "health", "only those with this `HEALTH`",
		string(api.Up), string(api.Degraded), string(api.Down), string(api.Idle), string(api.Unknown))
}

// tmgiFilterValue returns an argument that sets the query parameter "tmgi".
func tmgiFilterValue(query url.Values) *flagValue {
	return &flagValue{set: func(text string) error {
		tmgi, err := tmgimap.Parse(text)
		query.Set("tmgi", tmgi.String())
		return err
	}}
}

// addFlagWithEnv adds a flag whose default an environment variable can replace.
func addFlagWithEnv(flags *pflag.FlagSet, into *string, name, fallback, usage string) {
	variable := "MSFCTL_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
	flags.StringVar(into, name, fallback, usage+", or $"+variable)
	*into = cmp.Or(os.Getenv(variable), fallback)
}
