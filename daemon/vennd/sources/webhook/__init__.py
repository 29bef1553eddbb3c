"""The daemon's webhooks, one for each `[[webhook]]` section (docs/webhooks.md).

`service/web` checks a post's token and reads its body. `bodies` decompresses that and splits it
into messages. `Webhook` adds the events of many posts at once, and gives each post its receipt
once they are durable. Nothing here speaks HTTP.
"""

from vennd.sources.webhook.bodies import Body
from vennd.sources.webhook.source import Webhook

__all__ = ["Body", "Webhook"]
