// Package letter lays invitations out as one HTML document, a page a person. It loads nothing and runs no script.
package letter

import (
	"cmp"
	_ "embed"
	"html/template"
	"io"
	"strings"

	"github.com/keyward/keyward/internal/accounts/rollout"
)

//go:embed letter.html
var source string

// A Document is being written.
type Document struct {
	out    io.Writer
	layout *template.Template
	sender string
}

// Begin starts a document whose letters have a sender's name at the top.
func Begin(out io.Writer, sender string) (*Document, error) {
	layout, err := template.New("").Parse(source)
	if err != nil {
		return nil, err
	}
	return &Document{out, layout, sender}, layout.ExecuteTemplate(out, "begin", nil)
}

// Add writes one person's page.
func (d *Document) Add(to rollout.Person, text rollout.Text) error {
	// LDAP's postalAddress ends its lines with a dollar sign.
	lines := strings.FieldsFunc(to.Postal, func(r rune) bool { return r == '$' || r == '\n' })
	return d.layout.ExecuteTemplate(d.out, "letter", struct {
		Sender, Name string
		Address      []string
		rollout.Text
	}{d.sender, cmp.Or(to.Name, to.Username), lines, text})
}

// End finishes the document.
func (d *Document) End() error { return d.layout.ExecuteTemplate(d.out, "end", nil) }
