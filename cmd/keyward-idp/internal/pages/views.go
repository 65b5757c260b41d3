package pages

import (
	"html/template"
	"net/url"
	"time"
)

// Consent asks which attributes a relying party may be told.
type Consent struct {
	// ID is the relying party's registered identifier. Its name is its own word.
	ID         string
	PrivacyURL string
	Attributes []Attribute
	Shown      string
}

func (Consent) layout() (name, title string) { return "consent", "Share your details?" }

// An Attribute is one line of a Consent.
type Attribute struct {
	Name, Label string
	Values      []string
	Required    bool
}

// Setup is the checklist of a subscriber who is enrolling.
type Setup struct {
	Password, App, Key, Codes bool
	// Deadline says from when a second factor is required.
	Deadline string
}

func (Setup) layout() (name, title string) { return "setup", "Set up your account" }

// Account shows what a subscriber has.
type Account struct {
	Level    Level
	Sections []Section
}

func (Account) layout() (name, title string) { return "account", "Your account" }

// A Section is one part of an Account.
type Section struct {
	Title, Lead string
	Items       []Item
	Links       []Link
}

// A Level is an assurance level in words.
type Level struct {
	Number int
	Label  string
}

// An Item is an authenticator, a session or a consent.
type Item struct {
	Icon, Title string
	// Badge is a state worth noticing, and a bad one if Warn is set.
	Badge string
	Warn  bool
	Facts []Fact
	Links []Link
	// Post is an action that needs no further question.
	Post *Link
}

// A Fact is a few words, and the time that they are about if there is one.
type Fact struct {
	Text string
	At   time.Time
}

// A Departure takes the browser to a relying party.
type Departure struct {
	URL template.URL
	// Form is posted. Without it the URL is followed.
	Form url.Values
}

func (Departure) layout() (name, title string) { return "departure", "One moment" }
