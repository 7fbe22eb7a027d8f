// Package security tests logins, encryption and the least rights, on servers that demand them.
package security
