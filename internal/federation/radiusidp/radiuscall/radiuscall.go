// Package radiuscall holds what keyward-radius and the daemon say to each other on
// the signer socket. It is all that the two share.
package radiuscall

// The paths of the routes.
const (
	ClientsPath = "/v1/radius/secrets"
	LoginsPath  = "/v1/radius/logins"
	DropsPath   = "/v1/radius/drops"
)

// Clients is every RADIUS client, as far as its packets' reader must know it.
type Clients struct {
	Clients []Client `json:"clients"`
}

// A Client is known by its address and one of its secrets.
type Client struct {
	ID       string   `json:"id"`
	Networks []string `json:"networks"`
	Secrets  []Secret `json:"secrets" doc:"The newest first. There are two during a rollover."`
	Exempt   bool     `json:"exempt" doc:"Its requests may lack Message-Authenticator."`
}

// A Secret is a shared secret. Its number rises with each new one of a client.
type Secret struct {
	Number int    `json:"number"`
	Value  string `json:"value"`
}

// A Request is what an Access-Request said, and how it came.
type Request struct {
	Client               string `json:"client"`
	From                 string `json:"from" doc:"The IP address that sent the packet."`
	SecretNumber         int    `json:"secret_number"`
	MessageAuthenticator bool   `json:"message_authenticator" doc:"The packet had a right one."`

	// These are bytes because a packet's text need not be UTF-8.
	Username []byte `json:"username,omitempty"`
	Password []byte `json:"password,omitempty"`
	State    []byte `json:"state,omitempty"`
	Station  []byte `json:"station,omitempty" doc:"Calling-Station-Id."`
	Method   Method `json:"method" doc:"pap, chap, ms-chap, eap or none."`
}

// A Method is how a request offers a password.
type Method string

// The methods. Only PAP can be checked.
const (
	PAP      Method = "pap"
	CHAP     Method = "chap"
	MSCHAP   Method = "ms-chap"
	EAP      Method = "eap"
	NoMethod Method = "none"
)

// A Verdict is a kind of answer.
type Verdict string

// The verdicts.
const (
	Accept    Verdict = "accept"
	Reject    Verdict = "reject"
	Challenge Verdict = "challenge"
)

// An Answer is all that goes back, but for Message-Authenticator and Proxy-State.
type Answer struct {
	Verdict    Verdict     `json:"verdict" doc:"accept, reject or challenge."`
	Attributes []Attribute `json:"attributes,omitempty"`
}

// An Attribute is one of an answer, as it is sent.
type Attribute struct {
	Type  int    `json:"type"`
	Value []byte `json:"value"`
}

// A Cause is why a packet got no answer.
type Cause string

// The causes. docs/radius.md explains them.
const (
	Malformed              Cause = "malformed"
	UnknownCode            Cause = "unknown_code"
	UnknownAddress         Cause = "unknown_address"
	WrongSecret            Cause = "wrong_secret"
	NoMessageAuthenticator Cause = "no_message_authenticator"
	Overloaded             Cause = "overloaded"
	NoVerdict              Cause = "no_verdict"
)

// Causes lists them all.
func Causes() []Cause {
	return []Cause{Malformed, UnknownCode, UnknownAddress, WrongSecret, NoMessageAuthenticator, Overloaded, NoVerdict}
}

// Drops counts the packets that got no answer since the last report.
type Drops struct {
	Drops []Drop `json:"drops"`
}

// A Drop counts those of one cause.
type Drop struct {
	Cause Cause  `json:"cause"`
	Count int    `json:"count"`
	From  string `json:"from" doc:"The IP address of the last one."`
}
