package msfctl

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/tmgimap"
)

var errNoCommand = errors.New("give a command")

// value is a flag or an argument that one of the configuration's parsers reads.
type value struct {
	set  func(string) error
	text string
}

func (v *value) Set(text string) error { return v.set(strings.TrimSpace(text)) }
func (v *value) String() string        { return v.text }
func (v *value) Type() string          { return "value" }

// parsed returns a value whose default is what into holds now.
func parsed[T comparable](into *T, parse func(string) (T, error)) *value {
	v := &value{set: func(text string) (err error) {
		*into, err = parse(text)
		return err
	}}
	if *into != *new(T) {
		v.text = fmt.Sprint(*into)
	}
	return v
}

// listed returns a value that may be repeated, or hold several with commas between them.
func listed[T any](into *[]T, limit int, parse func(string) (T, error)) *value {
	return &value{set: func(text string) error {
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

func tmgiValue(into *tmgimap.TMGI) *value { return parsed(into, tmgimap.Parse) }
func flowValue(into *uint16) *value       { return parsed(into, config.Number[uint16](0, 65535)) }

// arguments reads a command's arguments into values. Those after the first so many are optional.
func arguments(needed int, values ...*value) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		names := strings.Fields(cmd.Use)[1:]
		// Events name a bearer as TMGI/FLOW.
		if len(args) == 1 && len(values) == 2 && names[0] == "TMGI" {
			args = strings.SplitN(args[0], "/", 2)
		}
		if len(args) < needed {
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

// filter adds a flag that becomes the query parameter of its name. With words, it takes only those.
func filter(cmd *cobra.Command, query url.Values, name, usage string, words ...string) {
	parse := config.Text
	if len(words) > 0 {
		parse, usage = config.OneOf(words...), usage+": "+strings.Join(words, ", ")
		defer suggest(cmd, name, words...)
	}
	cmd.Flags().Var(&value{set: func(text string) error {
		word, err := parse(text)
		query.Set(strings.ReplaceAll(name, "-", "_"), word)
		return err
	}}, name, usage)
}

func suggest(cmd *cobra.Command, flag string, words ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)))
}

// names completes a word from a list of the API. A shell has no use for an error.
func names[T any](t *tool, path string, name func(T) string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, begun string) (words []string, _ cobra.ShellCompDirective) {
		t.timeout = min(t.timeout, completionTime)
		all, err := t.newCluster()
		if err != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		defer all.close()
		c, err := all.leader(cmd.Context())
		if err != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		var page api.Page[T]
		if c.get(cmd.Context(), path, url.Values{"search": {begun}, "limit": {fmt.Sprint(api.MaxLimit)}}, &page) == nil {
			for _, item := range page.Items {
				words = append(words, plain(name(item)))
			}
		}
		return words, cobra.ShellCompDirectiveNoFileComp
	}
}

// first completes only the first argument.
func first(complete cobra.CompletionFunc) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, begun string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return complete(cmd, args, begun)
	}
}

func (t *tool) tmgiNames() cobra.CompletionFunc {
	return first(names(t, "/tmgis", func(item api.TMGI) string { return item.TMGI.String() }))
}

func (t *tool) userPlaneNames() cobra.CompletionFunc {
	return names(t, "/user-planes", func(item api.UserPlane) string { return item.Name })
}

func (t *tool) peerFilter(cmd *cobra.Command, query url.Values) {
	filter(cmd, query, "peer", "only those of this `HOST`")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("peer", names(t, "/peers", func(item api.Peer) string { return item.Host })))
}
