package config

import (
	"go.yaml.in/yaml/v3"
)

// element is a scalar, a list or a mapping. It takes a fifth of the memory of a [yaml.Node].
// An alias shares the collection of the element that it names.
type element struct {
	text string
	line int32
	kind elementKind
	// collection is nil for a scalar.
	*collection
}

type elementKind uint8

const (
	scalarKind elementKind = iota
	nullKind
	// mergeKind is the key "<<".
	mergeKind
	listKind
	mappingKind
)

type collection struct {
	// content is the items of a list, or the keys and values of a mapping, alternating.
	content []*element
	// column is where its dashes or keys stand, from 1. It is 0 if no part can continue it.
	column int32
	// size is the result of [element.expandedSize], or 0.
	size int32
}

func newScalar(text string, line int) *element { return &element{text: text, line: int32(line)} }

func newCollection(kind elementKind, line int, content []*element) *element {
	return &element{kind: kind, line: int32(line), collection: &collection{content: content}}
}

// expandedSize counts the values that a walk would meet, up to just over maxValues. A long
// text counts as several.
func (e *element) expandedSize() int32 {
	const bytesPerValue = 64
	if e.collection == nil {
		return int32(1 + len(e.text)/bytesPerValue)
	}
	if e.size == 0 {
		e.size = maxValues + 1 // A collection that holds an alias to itself finds this, and is too large.
		size := int32(1)
		for _, child := range e.content {
			size = min(size+child.expandedSize(), maxValues+1)
		}
		e.size = size
	}
	return e.size
}

// treeBuilder joins the parts of a file into one tree.
type treeBuilder struct {
	root    *element
	anchors map[*yaml.Node]*element
	// joined counts the parts after the first. Each has put the parser's line numbers one ahead.
	joined   int
	elements int
}

func (b *treeBuilder) convert(node *yaml.Node) *element {
	b.elements++
	if node.Kind == yaml.AliasNode {
		alias := *b.anchors[node.Alias]
		alias.line = int32(node.Line - b.joined)
		return &alias
	}
	e := newScalar(node.Value, node.Line-b.joined)
	if node.Anchor != "" {
		b.anchors[node] = e
	}
	switch {
	case node.Kind == yaml.SequenceNode:
		e.kind = listKind
		b.convertContent(e, node)
	case node.Kind == yaml.MappingNode:
		e.kind = mappingKind
		b.convertContent(e, node)
	case node.ShortTag() == "!!null":
		e.kind = nullKind
	case node.ShortTag() == "!!merge":
		e.kind = mergeKind
	}
	return e
}

func (b *treeBuilder) convertContent(e *element, node *yaml.Node) {
	e.collection = &collection{content: make([]*element, len(node.Content)), column: int32(columnOf(node))}
	for i, child := range node.Content {
		e.content[i] = b.convert(child)
	}
	node.Content = nil // The parser keeps a node that has an anchor, so this frees the node's children.
}

// columnOf returns the column of a collection's dashes or keys, or 0 if no later part can continue it. The
// node's own column will not always do, because a node starts at its anchor or its tag.
func columnOf(node *yaml.Node) int {
	switch {
	case node.Style&yaml.FlowStyle != 0:
		return 0
	case node.Kind == yaml.MappingNode:
		return node.Content[0].Column
	case node.Anchor != "" || node.Style&yaml.TaggedStyle != 0:
		return 0
	}
	return node.Column
}

// join adds a later part to the list or mapping that is still open at its column.
func (b *treeBuilder) join(node *yaml.Node) *Problem {
	b.joined++
	part := b.convert(node)
	if b.elements > maxValues {
		return tooManyValues(int(part.line))
	}

	// The collections that are still open are the root, its last element, and so on. An alias can make
	// that chain a cycle, so the loop is bounded.
	open := b.root
	for range maxOpenCollections {
		if part.collection == nil || open.collection == nil || open.column == 0 {
			break
		}
		if open.kind == part.kind && open.column == part.column {
			open.content = append(open.content, part.content...)
			return nil
		}
		open = open.content[len(open.content)-1]
	}
	return problemf(int(part.line),
		"not valid YAML: this line continues no list or section above it; check the indentation")
}

// maxOpenCollections is far deeper than any key lies.
const maxOpenCollections = 100

func tooManyValues(line int) *Problem {
	return problemf(line, "holds more than the limit of %d values, counting aliases", maxValues)
}
