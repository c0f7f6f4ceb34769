# Any data set on the Hugging Face hub: data=hub data.repo=OWNER/NAME.
name: hub
